import numpy as np
import pytest
from mlqmc_models.brownian import brownian_bridge
from mlqmc_models.options import AsianOption, DigitalCall, EuropeanCall, LookbackOption
from scipy import integrate, stats

MARKET = {"spot": 90.0, "rate": 0.03, "volatility": 0.35, "maturity": 2.0}
DISCOUNT = np.exp(-0.06)
X = np.random.default_rng(0).standard_normal((200, 16))


def prices(x):
    times = np.linspace(0, 2, x.shape[1] + 1)
    return 90 * np.exp((0.03 - 0.35**2 / 2) * times + 0.35 * brownian_bridge(x, 2.0))[:, 1:]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        (AsianOption, 5.546818633789),
        (LookbackOption, 17.216802237361),
        (EuropeanCall, 10.450583572186),
        (DigitalCall, 0.532324815454),
    ],
)
def test_default_prices(option, value):
    assert option().exact == pytest.approx(value, abs=1e-11)


def test_path_payoffs_follow_their_definitions():
    path = prices(X)
    asian = DISCOUNT * np.maximum(stats.gmean(path, axis=1) - 95, 0)
    np.testing.assert_allclose(AsianOption(strike=95, **MARKET).evaluate(1, X), asian, atol=1e-11)
    lookback = DISCOUNT * (path[:, -1] - path.min(axis=1))
    np.testing.assert_allclose(LookbackOption(**MARKET).evaluate(1, X), lookback, atol=1e-11)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0)])
def test_schemes_reach_the_exact_path_at_their_strong_order(scheme, order):
    x = np.random.default_rng(1).standard_normal((2000, 256))
    exact = DISCOUNT * np.maximum(prices(x)[:, -1] - 95, 0)
    call = EuropeanCall(strike=95, scheme=scheme, **MARKET)
    errors = [np.abs(call.evaluate(k, x[:, : 8 << k]) - exact).mean() for k in (1, 5)]
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(order, abs=0.06)


@pytest.mark.parametrize(
    "option",
    [
        AsianOption(strike=95, **MARKET),
        EuropeanCall(strike=95, **MARKET),
        DigitalCall(strike=95, scheme="milstein", **MARKET),
    ],
    ids=lambda option: type(option).__name__,
)
def test_extrapolated_means_meet_the_closed_forms(option):
    x = stats.norm.ppf(stats.qmc.Sobol(64, seed=2).random(2**14))
    fine, coarse = option.evaluate_pair(3, x)
    assert np.mean(2 * fine - coarse) == pytest.approx(option.exact, rel=8e-3)


@pytest.mark.parametrize("rate", [-0.02, 0.0, 1e-9, 1e-7, 0.08])
def test_lookback_price_follows_from_the_law_of_the_minimum(rate):
    drift, deviation = 2 * (rate - 0.35**2 / 2), 0.35 * np.sqrt(2)

    def falls_by(depth):
        reflected = stats.norm.cdf(drift - depth, scale=deviation)
        direct = stats.norm.cdf(-drift - depth, scale=deviation)
        return direct + np.exp(-2 * drift * depth / deviation**2) * reflected

    minimum = 1 - integrate.quad(lambda depth: np.exp(-depth) * falls_by(depth), 0, 10)[0]
    price = 90 * (1 - np.exp(-2 * rate) * minimum)
    assert LookbackOption(**MARKET | {"rate": rate}).exact == pytest.approx(price, rel=1e-7)
