"""All derivatives that are not those of linear algebra. docs/derivatives.md is the guide.

The layers below never import this package. Where they need a derivative of its kind, they
declare a `custom_jvp` function with no rule. Importing the modules here attaches the rules.
"""

from .tree import dormant as dormant
from .tucker import constructor_rule as constructor_rule
