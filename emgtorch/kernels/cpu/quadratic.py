"""QDA's distances for one window, whose time goes to reading the weights. Half of them are zeros."""

from emgtorch.kernels.cpu.compiler import Array, kernel
from emgtorch.kernels.cpu.lanes import WIDTH, full_like, load, sum_of_lanes


@kernel
def distances(x: Array, table: Array, weights: Array, offsets: Array) -> None:
    """Fill |W x + offset|**2 for each class, whose W is a lower triangle."""
    columns = x.shape[1]
    for window in range(len(x)):
        values = x[window]
        for k in range(table.shape[1]):
            total = 0.0
            for i in range(columns):
                row = weights[k * columns + i]
                pairs = min(i // (2 * WIDTH) + 1, columns // (2 * WIDTH))
                even = odd = full_like(values, 0)
                for j in range(pairs):
                    even += load(row, 2 * j) * load(values, 2 * j)
                    odd += load(row, 2 * j + 1) * load(values, 2 * j + 1)
                white = offsets[k * columns + i] + sum_of_lanes(even + odd)
                for j in range(2 * pairs * WIDTH, i + 1):
                    white += row[j] * values[j]
                total += white * white
            table[window, k] = total
