"""The options of the commands that take the user's own covariance."""

from pathlib import Path
from typing import Annotated, Literal

from .shared import Domain, Inputs, Jobs, Json, MaxTime, Noise, Output, Scheduler, option

Cov = Annotated[str | None, option("The covariance; with --df, the scale matrix.", metavar="FILE")]
Factor = Annotated[str | None, option("In place of --cov: any L with cov = L Lᵀ.", metavar="FILE")]
Sd = Annotated[str | None, option("Standard deviations, if --cov holds correlations.", metavar="X")]
Mean = Annotated[
    str | None, option("A number, a list such as 1,2,3, FILE or FILE:COLUMN.", default="0", metavar="X")
]
Bound = Annotated[str | None, option("Given as --mean is; entries may be infinite.", metavar="X")]
Matrix = Annotated[
    str | None, option("A matrix: work on A x in place of x.", "--A", "--matrix", metavar="FILE")
]
Df = Annotated[float | None, option("Degrees of freedom of a multivariate t law.")]
Law = Annotated[Literal["gaussian", "t", "laplace"] | None, option("The radial law.", default="gaussian")]
Tol = Annotated[float | None, option("Target standard error.", default="1e-4")]
Rtol = Annotated[
    float | None, option("The same, relative to the smaller of the probability and its complement.")
]
MaxSamples = Annotated[float | None, option("Budget of samples.", metavar="N")]
Seed = Annotated[int, option("The same seed gives the same result.", default="0")]
Out = Annotated[Path, option("Folder for the tables and the plot.", default="hisrd-output", metavar="DIR")]
JointProbability = Annotated[float, option("The joint probability.", "--p", default=0.95)]
Precision = Annotated[str | None, option("In place of --cov: its inverse, sparse or dense.", metavar="FILE")]
FieldKernel = Annotated[
    Literal[
        "squared-exponential",
        "matern32",
        "matern52",
        "matern",
        "rational-quadratic",
        "exponential",
        "spherical",
    ]
    | None,
    option("In place of --cov: a kernel, taken at --points or on the grid of --axis."),
]
Points = Annotated[
    str | None,
    option(
        "A row of coordinates for each entry, for --kernel or a plot; FILE:A,B chooses columns.",
        metavar="FILE",
    ),
]
Axis = Annotated[
    list[str] | None,
    option(
        "In place of --points: one axis of an even grid, or a file of it; up to three.",
        metavar="START:STOP:COUNT",
    ),
]
LengthScale = Annotated[
    str | None, option("The kernel's: a number, or one for each input.", default="1", metavar="X")
]
Sigma = Annotated[float | None, option("The kernel's standard deviation.", default="1")]
Nugget = Annotated[
    float | None, option("The standard deviation of noise on the kernel's field.", default="0")
]
Smoothness = Annotated[float | None, option("The ν of --kernel matern.")]
Geographic = Annotated[
    bool, option("The points are latitudes and longitudes, and the length scale is in km.", "--geographic")
]


def probability(
    cov: Cov = None,
    factor: Factor = None,
    precision: Precision = None,
    kernel: FieldKernel = None,
    points: Points = None,
    axis: Axis = None,
    length_scale: LengthScale = None,
    sigma: Sigma = None,
    nugget: Nugget = None,
    smoothness: Smoothness = None,
    geographic: Geographic = False,
    sd: Sd = None,
    mean: Mean = None,
    lower: Bound = None,
    upper: Bound = None,
    A: Matrix = None,
    df: Df = None,
    law: Law = None,
    noncentrality: Annotated[
        str | None, option("With --df: the δ in X = mean + (Z + δ) / s, given as --mean is.", metavar="X")
    ] = None,
    tol: Tol = None,
    rtol: Rtol = None,
    max_samples: MaxSamples = None,
    max_time: MaxTime = None,
    method: Annotated[
        Literal["auto", "hisrd", "srd", "mc"], option("The others are the paper's.", default="auto")
    ] = "auto",
    K: Annotated[int | None, option("Leading modes, for hisrd and srd.", "--K", default=10)] = None,
    sampler: Annotated[
        Literal["sobol", "halton", "random"], option("The points.", default="sobol")
    ] = "sobol",
    gradient: Annotated[
        Path | None, option("Write gradients and their errors: .csv, .txt, .npz or .mat.", metavar="FILE")
    ] = None,
    wrt: Annotated[
        list[str] | None,
        option(
            "By mean, lower, upper, cov, factor, sd, A, length_scale, sigma or nugget; repeatable.",
            default="the first three",
        ),
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """P(lower ≤ X ≤ upper) for your own covariance."""
    given = dict(locals())
    from ..commands import probability

    probability.probability(**given)


def probabilities(
    table: Annotated[
        str,
        option(
            "One problem a row, in columns such as upper_1, mean_2, sd_1, cor_1_2 or cov_1_2.", metavar="FILE"
        ),
    ],
    cov: Annotated[str | None, option("One covariance for all rows.", metavar="FILE")] = None,
    mean: Annotated[
        str | None, option("For all rows: a number, a list or a file.", default="0", metavar="X")
    ] = None,
    lower: Bound = None,
    upper: Bound = None,
    df: Df = None,
    law: Law = None,
    tol: Tol = None,
    rtol: Rtol = None,
    max_samples: MaxSamples = None,
    max_time: MaxTime = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = Path("hisrd-output"),
    as_json: Json = False,
) -> None:
    """The same for many small problems: a table in, a table out."""
    given = dict(locals())
    from ..commands import probabilities

    probabilities.probabilities(**given)


def band(
    cov: Cov = None,
    factor: Factor = None,
    precision: Precision = None,
    kernel: FieldKernel = None,
    points: Points = None,
    axis: Axis = None,
    length_scale: LengthScale = None,
    sigma: Sigma = None,
    nugget: Nugget = None,
    smoothness: Smoothness = None,
    geographic: Geographic = False,
    sd: Sd = None,
    mean: Mean = None,
    A: Matrix = None,
    p: JointProbability = 0.95,
    side: Annotated[
        Literal["both", "lower", "upper"], option("The sides that are bounded.", default="both")
    ] = "both",
    df: Df = None,
    law: Law = None,
    tol: Tol = None,
    rtol: Rtol = None,
    max_samples: MaxSamples = None,
    max_time: MaxTime = None,
    seed: Seed = 0,
    out: Out = Path("hisrd-output"),
    as_json: Json = False,
) -> None:
    """The band mean ± c·sd that holds everywhere at once."""
    given = dict(locals())
    from ..commands import probability

    probability.band(**given)


def sample(
    cov: Cov = None,
    factor: Factor = None,
    precision: Precision = None,
    kernel: FieldKernel = None,
    points: Points = None,
    axis: Axis = None,
    length_scale: LengthScale = None,
    sigma: Sigma = None,
    nugget: Nugget = None,
    smoothness: Smoothness = None,
    geographic: Geographic = False,
    sd: Sd = None,
    mean: Mean = None,
    lower: Bound = None,
    upper: Bound = None,
    A: Matrix = None,
    n: Annotated[int, option("How many draws.", "--n", default=1000)] = 1000,
    df: Df = None,
    law: Law = None,
    max_time: MaxTime = None,
    seed: Seed = 0,
    out: Out = Path("hisrd-output"),
    as_json: Json = False,
) -> None:
    """Draws of X, given that it stays within its bounds."""
    given = dict(locals())
    from ..commands import sample

    sample.sample(**given)


def excursions(
    level: Annotated[str, option("A number, a list or a file, as for --mean.", metavar="X")],
    side: Annotated[Literal["above", "below"], option("Of the level.", default="above")] = "above",
    p: JointProbability = 0.95,
    cov: Cov = None,
    factor: Factor = None,
    precision: Precision = None,
    kernel: FieldKernel = None,
    points: Points = None,
    axis: Axis = None,
    length_scale: LengthScale = None,
    sigma: Sigma = None,
    nugget: Nugget = None,
    smoothness: Smoothness = None,
    geographic: Geographic = False,
    sd: Sd = None,
    mean: Mean = None,
    A: Matrix = None,
    df: Df = None,
    law: Law = None,
    data: Annotated[
        str | None, option("In place of --cov: observations to fit a GP to.", metavar="FILE")
    ] = None,
    x: Inputs = None,
    y: Output = None,
    noise: Noise = None,
    domain: Domain = None,
    grid: Annotated[
        str | None,
        option("Data: points along each input, as 300 or 300,400.", default="256, 40 or 12", metavar="N"),
    ] = None,
    log: Annotated[bool, option("Data: take the logarithm of --y to be Gaussian.", "--log")] = False,
    tol: Annotated[float | None, option("Target for the largest standard error.", default="1e-3")] = None,
    max_samples: MaxSamples = None,
    max_time: MaxTime = None,
    seed: Seed = 0,
    out: Out = Path("hisrd-output"),
    as_json: Json = False,
) -> None:
    """Where the field exceeds a level, everywhere at once."""
    given = dict(locals())
    from ..commands import excursions

    excursions.excursions(**given)


def compile_all() -> None:
    """Compile the estimators now, for an image or a cluster, so that no first call has to."""
    from ..commands import ahead

    ahead.compile_all()
