"""The estimators. To add one, write its folder and list its `offers` here."""

from . import smc, smoothing
from .conditioning.estimator import offers as conditioning_offers
from .exact.closed_forms import closed_form
from .exact.quadrature import quadrature
from .hybrid.estimator import offers as hybrid_offers
from .hybrid.on_large_fields import large_offer as large_hybrid_offer
from .importance.by_products import large_offer as large_importance_offer
from .importance.estimator import offers as importance_offers
from .worst_face.estimator import large_offer as large_worst_face_offer
from .worst_face.estimator import offers as worst_face_offers

WITHOUT_SAMPLES = (closed_form, quadrature)
OFFERS = (
    hybrid_offers,
    importance_offers,
    conditioning_offers,
    worst_face_offers,
    smoothing.offers,
    smc.offers,
)
FOR_LARGE_FIELDS = (large_worst_face_offer, large_hybrid_offer, large_importance_offer, smc.large_offer)
