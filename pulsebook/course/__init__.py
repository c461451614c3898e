"""What the notebooks need besides the library: one style, widgets and exercise checks.

`setup`, `check`, `hint`, `solution` and `Explorer` are for anyone. The ready-made widgets in
`course.widgets` belong to their lessons, and change with them.
"""

from matplotlib import pyplot as plt

from pulsebook import plots
from pulsebook.course._checking import check, hint, solution
from pulsebook.course._explorer import Explorer

__all__ = ["Explorer", "check", "hint", "setup", "solution"]


def setup() -> None:
    """Give every figure in this notebook the course's style, and keep the algebra on one thread.

    The lessons' matrices are small: further threads would mostly wait for each other.
    """
    from threadpoolctl import threadpool_limits

    plt.style.use(plots.STYLE)
    threadpool_limits(1)
