"""The JSON Schema of the site file."""

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from controller.site.model import Site


class _ForToml(GenerateJsonSchema):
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
