"""From a model and a method to a filter that runs: in this process, or as a package on disk."""

from nlfgen.compiler.modules import compile, cost, footprint, reference, spec_in

__all__ = ["compile", "cost", "footprint", "reference", "spec_in"]
