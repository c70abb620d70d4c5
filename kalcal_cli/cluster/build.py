"""What tells two installations of kalcal apart, although they bear one version number."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]

# Taken at import, so that a worker that was started before an upgrade keeps the digest of what it runs.
DIGEST = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py")))).hexdigest()
