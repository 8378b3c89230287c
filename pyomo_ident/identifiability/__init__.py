"""Which parameters can be estimated: sensitivities, rankings, subsets and procedures."""

from pyomo_ident.identifiability.dependencies import Dependencies
from pyomo_ident.identifiability.ranking_comparison import RankingComparison, compare_rankings
from pyomo_ident.identifiability.rankings import Ranking, rank
from pyomo_ident.identifiability.selection import Selection, select
from pyomo_ident.identifiability.sensitivity import Sensitivity
from pyomo_ident.identifiability.weijers import SubsetTable, subset_table

__all__ = [
    "Dependencies",
    "Ranking",
    "RankingComparison",
    "Selection",
    "Sensitivity",
    "SubsetTable",
    "compare_rankings",
    "rank",
    "select",
    "subset_table",
]
