"""The head that follows a band when it is turned, put on anew, or worn by someone else."""

import emgtorch.heads.adaptive.head  # noqa: F401  (it registers the head)
