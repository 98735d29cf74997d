"""Check a certificate against a model, in exact arithmetic. See docs/certificate-format.md.

Read in this order: `exact`, `curves`, `model`, `reading`, `point`, `region`, `steps`, `stream`, `verdict`.
"""
