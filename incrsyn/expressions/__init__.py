"""Exact algebra on the spec's expressions: the parser, slopes, switches and the code generator. It knows no YAML."""
