"""Linear maps on one axis, and queries of their structure."""

# These register the other libraries' matrices with `base.converted`.
from . import from_lineax, sparse  # noqa: F401
