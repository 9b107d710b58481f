"""TNA to C. `pipeline.translate` is the way in; only `preprocessor` loads without lark."""
