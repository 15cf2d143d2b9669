"""An operator known only by its products."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, PyTree

from .._linalg import arrays
from .._tracing.library_calls import recording
from .base import Operator


class Function(Operator):
    """`fn` maps an n×k block of columns to an m×k block. It may be known to be `real`."""

    fn: Callable
    shape: tuple[int, int] = eqx.field(static=True)
    real: bool = eqx.field(default=False, static=True)

    @property
    def _real(self) -> bool:
        return self.real

    def _for_graph(self, dtype: DTypeLike) -> "Function":
        """The same operator, ready to be applied to data of `dtype` after its trace has ended.

        A function that was defined in a field may close over `t`, or over other tracers. Those
        must become leaves, which lineax does by tracing the product with one vector.
        """
        vector = jax.ShapeDtypeStruct(self.shape[1:], dtype)
        product = lambda x: self._apply(x[None])[0]
        with recording(None):
            trace, image = jax.make_jaxpr(product, return_shape=True)(vector)
            fn, leaves = self.fn, set(map(id, jax.tree.leaves(self.fn)))
            if arrays.is_traced([x for x in trace.consts if id(x) not in leaves]):
                closed = lineax.FunctionLinearOperator(product, vector)
                fn = jax.tree_util.Partial(lineax_product, closed)
        return Function(fn, self.shape, real=not arrays.is_complex(image))

    def _apply(self, rows: Array) -> Array:
        if not (arrays.is_complex(rows) and self._keeps_real(rows)):
            return self._call(rows)
        # A function written for real data may drop or refuse an imaginary part.
        parts = self._call(jnp.concatenate([rows.real, rows.imag]))
        return lax.complex(*jnp.split(parts, 2))

    def _keeps_real(self, rows: Array) -> bool:
        """Whether `fn` maps real blocks to real ones, other than by a lossy cast."""
        shape = 2 * len(rows), self.shape[1]
        block = jax.ShapeDtypeStruct(shape, arrays.real_dtype(rows.dtype))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # JAX warns by these of a complex value cast to the type of the input.
            for category in np.exceptions.ComplexWarning, FutureWarning:
                warnings.simplefilter("error", category)
            warnings.filterwarnings("error", ".*complex", DeprecationWarning)
            try:
                image = jax.eval_shape(lambda x: self._call(x), block)
            except (TypeError, ValueError, AssertionError, Warning):
                # It needs complex input. Any other fault shows when it gets that.
                return False
        return not arrays.is_complex(image)

    def _call(self, rows: Array) -> Array:
        columns = self.fn(rows.T)
        if jnp.shape(columns) != (self.shape[0], len(rows)):
            raise ValueError(
                f"The function of an operator of shape {self.shape} must map a block of "
                f"shape {rows.T.shape} to shape {(self.shape[0], len(rows))}, got "
                f"{jnp.shape(columns)}."
            )
        return arrays.cast_like(columns, rows.dtype).T


def lineax_product(a: lineax.AbstractLinearOperator, columns: Array) -> Array:
    """`a` times each column. lineax takes one vector at a time, and of one dtype."""
    dtype = a.in_structure().dtype
    apply = lambda x: jax.vmap(a.mv, 1, 1)(x.astype(dtype))
    if arrays.is_complex(columns) and dtype.kind != "c":
        parts = apply(columns.real), arrays.scale(1j, apply(columns.imag))
        return arrays.total(parts)
    return apply(columns)


def calls_python(tree: PyTree) -> bool:
    """Whether the pytree holds an operator that runs a function of the user's."""
    is_function = lambda x: isinstance(x, Function)
    return any(map(is_function, jax.tree.leaves(tree, is_leaf=is_function)))
