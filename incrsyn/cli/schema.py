import json


def command() -> None:
    """Print the JSON Schema of a spec, for editors.

    \b
    Example:
      incrsyn schema > incrsyn.schema.json
    """
    from incrsyn.spec.schema import Document

    print(
        json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | Document.model_json_schema(), indent=2)
    )
