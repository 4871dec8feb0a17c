"""The estimators. To add one, write its file and list its `offers` here."""

from . import closed_forms, conditioning, hybrid, large_lines, mixture, quadrature, smc, smoothing, worst_face
from .protocol import ForLargeFields

WITHOUT_SAMPLES = (closed_forms.closed_form, quadrature.by_quadrature)
OFFERS = (hybrid.offers, mixture.offers, conditioning.offers, worst_face.offers, smoothing.offers, smc.offers)
FOR_LARGE_FIELDS = ForLargeFields(
    likely=worst_face.for_large_field, small=smc.for_large_field, any=large_lines.LargeLines
)
