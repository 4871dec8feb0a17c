"""The estimators. To add one, write its folder and list its `offers` here."""

from . import importance, smc, smoothing
from .conditioning.estimator import offers as conditioning_offers
from .exact.closed_forms import closed_form
from .exact.quadrature import quadrature
from .hybrid.estimator import offers as hybrid_offers
from .hybrid.on_large_fields import LargeLines
from .hybrid.on_operators import OperatorHybrid, for_operator
from .protocol import ForLargeFields
from .worst_face.estimator import for_large_field
from .worst_face.estimator import offers as worst_face_offers

WITHOUT_SAMPLES = (closed_form, quadrature)
OFFERS = (
    hybrid_offers,
    importance.offers,
    conditioning_offers,
    worst_face_offers,
    smoothing.offers,
    smc.offers,
)
FOR_LARGE_FIELDS = ForLargeFields(
    likely=lambda box: for_operator(box) or for_large_field(box),
    small=smc.for_large_field,
    any=lambda box: OperatorHybrid(box) if box.field.argument == "factor" else LargeLines(box),
)
