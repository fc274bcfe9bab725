import numpy as np
import pytest
import torch
from conftest import close, peer

import emgtorch
from emgtorch import EmgtorchError, FeatureSet
from emgtorch.heads.base import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import make_head
from emgtorch.tasks.classification.objective import ClassObjective


def blobs(count=600, columns=5, classes=3, seed=0, spread=1.0):
    rng, y = np.random.default_rng(seed), np.arange(count) % classes
    means = np.random.default_rng(99).standard_normal((classes, columns))
    return means[y] + spread * rng.standard_normal((count, columns)) * (1 + 0.3 * y[:, None]), y


def fitted(spec, x, y, device="cpu", blocks=None, classes=None):
    head = make_head(spec)
    head.prepare(blocks or [ColumnBlock("emg", (x.shape[1],))], ClassObjective(classes or y.max() + 1))
    groups = torch.arange(len(y), device=device) * 4 // len(y)
    x, y = torch.tensor(x, device=device), torch.tensor(y, device=device)
    return head.fit(InMemoryExamples(x=x, y=y, groups=groups), FitContext())


def probabilities(head, x):
    return head(torch.tensor(x, device=head.centre.device)).softmax(1).detach().cpu().numpy()


LDA = "sklearn.discriminant_analysis.LinearDiscriminantAnalysis"
QDA = "sklearn.discriminant_analysis.QuadraticDiscriminantAnalysis"


@pytest.mark.parametrize(
    ("spec", "theirs", "tolerance"),
    [
        ({"lda": {"shrinkage": 0}}, peer(LDA, solver="lsqr"), 1e-4),
        ({"lda": {"shrinkage": 0.3}}, peer(LDA, solver="lsqr", shrinkage=0.3), 1e-4),
        ({"qda": {"shrinkage": 0.2, "pooling": 0}}, peer(QDA, reg_param=0.2), 3e-3),
        ("mmld", peer("sklearn.naive_bayes.GaussianNB", priors=[1 / 3] * 3), 1e-4),
    ],
)
def test_gaussian_heads_agree_with_scikit_learn(spec, theirs, tolerance, device):
    (x, y), test = blobs(601), blobs(seed=1)[0]
    within = np.sqrt(np.mean((x - np.array([x[y == k].mean(0) for k in range(3)])[y]) ** 2, 0))
    close(
        probabilities(fitted(spec, x, y, device), test),
        theirs().fit(x / within, y).predict_proba(test / within),
        tolerance,
    )


@pytest.mark.parametrize(
    ("spec", "theirs"),
    [
        ("knn", peer("sklearn.neighbors.KNeighborsClassifier")),
        ({"svm": {"kernel": "linear"}}, peer("sklearn.svm.SVC", kernel="linear")),
        ({"svm": {"kernel": "quadratic"}}, peer("sklearn.svm.SVC", kernel="poly", degree=2, coef0=1)),
        ({"svm": {"kernel": "gaussian", "c": 3}}, peer("sklearn.svm.SVC", C=3)),
        ({"sklearn": {"estimator": "sklearn.svm.SVC", "options": {"C": 3}}}, peer("sklearn.svm.SVC", C=3)),
    ],
)
@pytest.mark.parametrize("classes", [2, 4])
def test_other_heads_agree_with_scikit_learn(spec, theirs, classes, device):
    (x, y), test = blobs(classes=classes), blobs(classes=classes, seed=1)[0]
    labels = theirs().fit((x - x.mean(0)) / x.std(0), y).predict((test - x.mean(0)) / x.std(0))
    ours = probabilities(fitted(spec, x, y, device), test).argmax(1)
    assert np.mean(ours == labels) >= (0.998 if classes == 2 or spec == "knn" else 0.98)


@pytest.mark.parametrize(
    "spec",
    [
        "lda",
        "qda",
        "mmld",
        "knn",
        "svm",
        "lm_network",
        "bayesian_network",
        {"bayesian_network": {"output": "binary"}},
        {"mlp": {"epochs": 2}},
    ],
    ids=str,
)
def test_awkward_columns_scales_and_an_absent_class(spec, device):
    def awkward(x):
        return np.column_stack([x, x[:, 0], np.full(len(x), 7.0)])

    (x, y), (test, truth) = blobs(120, spread=0.2), blobs(seed=1, spread=0.2)
    results = [
        probabilities(fitted(spec, awkward(x) * s, 2 * y, device, classes=6), awkward(test) * s)
        for s in (1, 1e-5)
    ]
    assert np.mean(results[0].argmax(1) == 2 * truth) > 0.95
    assert not results[0][:, 1::2].any()
    assert np.mean(results[0].argmax(1) == results[1].argmax(1)) > 0.995


@pytest.mark.parametrize("spec", ["lda", "qda"])
def test_more_columns_than_windows(spec, device):
    (x, y), (test, truth) = blobs(800, 864, 2), blobs(100, 864, 2, seed=1)
    assert np.mean(probabilities(fitted(spec, x, y, device), test).argmax(1) == truth) == 1


def test_gauss_newton_blocks_equal_the_full_product():
    x, y = blobs(20, 3)
    head = fitted({"lm_network": {"hidden": 2, "steps": 1}}, x, y)
    x, weights = torch.tensor(x), head.weights.double()
    jacobian = torch.func.jacrev(lambda w: head._layers(w, x)[2])(weights)
    p = head._layers(weights, x)[2].softmax(1)
    close(
        head._gauss_newton(weights, x),
        (jacobian.mT @ (torch.diag_embed(p) - p[:, :, None] * p[:, None]) @ jacobian).sum(0),
    )


def test_the_mlp_learns_what_lda_cannot():
    x = np.random.default_rng(0).choice([-1.0, 1.0], (800, 2)) + 0.1 * np.random.default_rng(
        1
    ).standard_normal((800, 2))
    y = (x[:, 0] * x[:, 1] > 0).astype(int)
    head = fitted({"mlp": {"noise": 0.1, "epochs": 10, "learning_rate": 0.01}}, x, y)
    assert np.mean(probabilities(head, x).argmax(1) == y) > 0.99


def test_selection_finds_the_channel_that_matters():
    x, y = np.random.default_rng(0).standard_normal((400, 4)), np.arange(400) % 2
    x[:, 2] += 6 * y
    head = fitted(
        "select",
        x,
        y,
        blocks=[ColumnBlock("emg", (4,), 1000, list("abcd"), FeatureSet(["rms"]).columns("abcd"))],
    )
    assert head.columns.tolist() == [2]
    assert head.curves["selection"].steps[0] == "c"


def test_only_classifiers_of_scikit_learn_can_be_named():
    with pytest.raises(EmgtorchError, match="unknown scikit-learn classifier"):
        make_head({"sklearn": {"estimator": "os.system"}})


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_the_svms_kernel_finds_what_its_torch_twin_finds(kernel):
    y = torch.arange(3).repeat_interleave(torch.tensor([30, 50, 70]))
    x, scores = torch.randn(150, 4) + y[:, None], []
    for backend in "numba", "torch":
        head = make_head({"svm": {"kernel": kernel}})
        head.prepare([], ClassObjective(3))
        with emgtorch.use_backend(backend):
            scores.append(head.fit(InMemoryExamples(x=x, y=y, groups=y), FitContext())(x).softmax(1))
    close(*scores, 0.01)
