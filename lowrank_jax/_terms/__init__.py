"""The intermediate form: a field's value as a sum of terms, in plain data."""
