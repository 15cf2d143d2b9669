"""All derivatives but those of linear algebra. docs/derivatives.md says which route serves when.

The layers below never import this package. Where they need a derivative from it, they declare a
`custom_jvp` function with no rule, or a function that dispatches on the format. Importing the
modules here attaches the rules.
"""

from .tree import dormant as dormant
from .tucker import constructor_rule as constructor_rule
from .tucker import step_rule as step_rule
