"""What a fit works out from its data: degrees of freedom, dispersion, covariance, bootstrap."""
