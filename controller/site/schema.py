"""The JSON Schema of the site file."""

import ast
import inspect
from itertools import pairwise

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from controller.site.model import Site
from controller.site.sections import Section


def _descriptions(model: type) -> dict[str, str]:
    """The text under each field. pydantic could read it too, but would at every start of the program."""
    found = {}
    for each in reversed(model.__mro__):
        if issubclass(each, Section):
            (definition,) = ast.parse(inspect.getsource(each)).body
            for pair in pairwise(getattr(definition, "body", ())):
                match pair:
                    case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = inspect.cleandoc(text)
    return found


class _ForToml(GenerateJsonSchema):
    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        described, model = super().model_schema(schema), schema["cls"]
        for name, text in _descriptions(model).items():
            if field := model.model_fields.get(name):
                described["properties"][field.alias or name]["description"] = text
        return described

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """TOML has no null: such a key is just left out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """An editor fills in the default, so one that is held in SI, not as the file has it, must go."""
        described = super().default_schema(schema)
        default = described.get("default")
        if default is None or (described.get("type") == "string" and not isinstance(default, str)):
            described.pop("default", None)
        return described

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def site_schema() -> JsonSchemaValue:
    return {"$schema": _ForToml.schema_dialect, **Site.model_json_schema(schema_generator=_ForToml)}
