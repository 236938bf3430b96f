"""What may move, what must hold and what is minimised."""

# One study file serves every command, so each kind of study is known before any file is read.
from dss_opf.problem import series as series
