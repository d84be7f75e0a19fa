"""Every way in for data refuses a survey, so that only an analysis that asks for its design can read one."""

from catfit._errors import CatfitError

_LOST = (
    "this would lose the design of the Survey, so that standard errors and tests would be wrong. An estimator takes it "
    "with a formula. For a weighted table or new rows alone, pass the frame, with count= the weights."
)


class Designed:
    """The base of `Survey`, by which the layers below know it."""


def refuse_survey(data: object, reason: str = _LOST) -> None:
    if isinstance(data, Designed):
        raise CatfitError(reason)


def no_meaning(what: str, remedy: str) -> str:
    """The words of a refusal."""
    return f"{what} has no design-based meaning, so a Survey cannot have it. {remedy}"


NO_ZEROS = no_meaning("zeros=", "Merge levels, or fit by ml, loglinear or a logit model, which need no adjustment.")
