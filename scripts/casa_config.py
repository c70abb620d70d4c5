"""CASA's site settings for scripts/casa.sh: its data come from the package casadata, and none are fetched."""

import casadata

measurespath = casadata.datapath
datapath = [casadata.datapath]
measures_auto_update = False
data_auto_update = False
logfile = "casa.log"
