"""The calls that fit a model, made to take labelled arrays."""

from glampen._api.labelled import accepts_labels
from glampen._models import fitting, mode, reduced_rank, segmentation, validation

fit = accepts_labels(fitting.fit)
fit_path = accepts_labels(fitting.fit_path)
cross_validate = accepts_labels(validation.cross_validate)
fit_reduced_rank = accepts_labels(reduced_rank.fit_reduced_rank)
fit_median = accepts_labels(mode.fit_median)
fit_mode = accepts_labels(mode.fit_mode)
segment = accepts_labels(segmentation.segment)
