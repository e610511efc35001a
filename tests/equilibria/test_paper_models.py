"""The papers' models against equilibria and roots computed with 30-digit arithmetic."""

import pytest
from numpy.testing import assert_allclose

import ecoepi_jax as ee

HAQUE = "haque-chattopadhyay:figure-"
ZHOU_CUI = [56.5036505467, 192.3284945406, 384.6569890811]
CASES = [
    ("zhou-cui", "S+I+P", ZHOU_CUI, [0.001063644730645 + 0.1455339943724j, -0.1999047271955]),
    (
        "predator-disease:example-4.3",
        "x+S",
        [1.739130434783, 0.2608695652174, 0],
        [-0.2782608695652, -0.4110646489995],
    ),
    (
        "predator-disease",
        "x+S+I",
        [1.788072083172, 0.2119279168277, 0.05963958413868],
        [-0.1756442035607 + 0.06941783380013j, -1.618947128474],
    ),
    (HAQUE + "1", "S", [25, 0, 0], [-0.06346153846154]),
    (HAQUE + "2", "S", [30, 0, 0], [0.02105263157895]),
    (HAQUE + "2", "S+P", [27, 0, 24.3], [-0.02360223075774]),
    (HAQUE + "3", "S", [25, 0, 0], [1.385714285714]),
    (HAQUE + "3", "S+P", [2.615384615385, 0, 31.61396449704], [0.06646153846154 + 1.670084687645j]),
    (HAQUE + "3", "S+I", [16, 64.8, 0], [-0.4920301509441]),
    (HAQUE + "3", "S+I+P", [20.70340518339, 26.51570930728, 1.66640506276], [0.3713648235594]),
    (HAQUE + "4", "S", [30, 0, 0], [0.7]),
    (HAQUE + "4", "S+P", [27, 0, 24.3], [-0.02360223075774]),
    (HAQUE + "4", "S+I", [16, 84, 0], [-0.5061717352415]),
    (HAQUE + "4", "S+I+P", [29.34108797703, 0.687692920498, 4.599938854903], [0.1149921952923]),
    (
        "chattopadhyay-arino",
        "s+i+y",
        [7.840647730814, 2, 2.336259092326],
        [0.0410740223518 + 0.2963509825094j],
    ),
]


@pytest.mark.parametrize(("name", "community", "state", "rightmost"), CASES)
def test_equilibrium_and_roots(name, community, state, rightmost):
    model = ee.load_model(name)
    (found,) = ee.equilibria(model, community)
    assert_allclose(found.state, state, rtol=1e-10)
    upper = [root for root in ee.roots(model, found.state).tolist() if root.imag >= 0]
    assert_allclose(upper[: len(rightmost)], rightmost, rtol=1e-10)
