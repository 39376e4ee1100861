"""Published models of many kinds. Their structure follows the papers, and their values are illustrative.

R0 is checked against a closed form, and the long run against an integration by SciPy.
"""

import numpy as np
import pytest
import sympy as sp

import episweep as es
from episweep.command import main
from textbook import scipy_rates, settle, typed

PUBLISHED = {
    "Giordano et al. 2020, COVID-19": (
        typed(
            "S' = -S*(al*I + be*D + ga*A + de*R); I' = S*(al*I + be*D + ga*A + de*R) - (ep + ze + la)*I; "
            "D' = ep*I - (et + rh)*D; A' = ze*I - (th + mu + ka)*A; R' = et*D + th*A - (nu + xi)*R; "
            "T' = mu*A + nu*R - (si + ta)*T; H' = la*I + rh*D + ka*A + xi*R + si*T; E' = ta*T",
            "al=0.57, be=0.011, ga=0.456, de=0.011, ep=0.171, th=0.371, ze=0.125, et=0.125, mu=0.017, "
            "nu=0.027, "
            "ta=0.01, la=0.034, rh=0.034, ka=0.017, xi=0.017, si=0.017",
            "S=0.999, I=0.001, D=0, A=0, R=0, T=0, H=0, E=0",
            "I D A R T",
        ),
        "(al + be*ep/(et + rh) + ga*ze/(th + mu + ka) + de*(et*ep/(et + rh) + ze*th/(th + mu "
        "+ ka))/(nu + xi))/(ep + ze + la)",
    ),
    "Legrand et al. 2007, Ebola": (
        typed(
            "new = (bi*S*I + bh*S*H + bf*S*F)/N; S' = -new; E' = new - al*E; "
            "I' = al*E - (gh*th + gi*(1 - th)*(1 - d1) + gd*(1 - th)*d1)*I; "
            "H' = gh*th*I - (gdh*d2 + gih*(1 - d2))*H; "
            "F' = gd*(1 - th)*d1*I + gdh*d2*H - gf*F; R' = gi*(1 - th)*(1 - d1)*I + gih*(1 - d2)*H + gf*F",
            "bi=0.084, bh=0.113, bf=1.09, al=0.143, gh=0.2, gi=0.1, gd=0.104, gdh=0.217, gih=0.2, gf=0.5, "
            "th=0.67, d1=0.8, d2=0.8, N=2e5",
            "S=199997, E=0, I=3, H=0, F=0, R=0",
            "E I H F",
        ),
        "(bi + gh*th*(bh + gdh*d2*bf/gf)/(gdh*d2 + gih*(1 - d2)) + gd*(1 - th)*d1*bf/gf)"
        "/(gh*th + gi*(1 - th)*(1 - d1) + gd*(1 - th)*d1)",
    ),
    "Tien and Earn 2010, waterborne": (
        typed(
            "N = S + I + R; S' = mu*N - bw*W*S - bi*S*I - mu*S; I' = bw*W*S + bi*S*I - ga*I - mu*I; "
            "W' = al*I - xi*W; R' = ga*I - mu*R",
            "mu=0.001, bw=1e-5, bi=1e-4, ga=0.25, al=2, xi=0.1",
            "S=1999, I=1, W=0, R=0",
            "I W",
        ),
        "2000*(bi + bw*al/xi)/(ga + mu)",
    ),
    "Esteva and Vargas 1998, dengue": (
        typed(
            "Sh' = mh*Nh - bh*b/(Nh + m)*Sh*Iv - mh*Sh; Ih' = bh*b/(Nh + m)*Sh*Iv - (mh + g)*Ih; "
            "Rh' = g*Ih - mh*Rh; "
            "Sv' = A - bv*b/(Nh + m)*Sv*Ih - mv*Sv; Iv' = bv*b/(Nh + m)*Sv*Ih - mv*Iv",
            "mh=4.57e-4, mv=0.25, b=0.5, bh=0.75, bv=1, g=0.1428, Nh=1e4, m=100, A=5000",
            "Sh=9999, Ih=1, Rh=0, Sv=2e4, Iv=0",
            "Ih Iv",
        ),
        "sqrt(b**2*bh*bv*Nh*A/mv/((Nh + m)**2*mv*(g + mh)))",
    ),
    "Wonham et al. 2004, West Nile virus": (
        typed(
            "Nb = Sb + Ib + Rb; Sb' = -a*b*Im*Sb/Nb; Ib' = a*b*Im*Sb/Nb - mv*Ib - g*Ib; Rb' = g*Ib; "
            "Xb' = mv*Ib; "
            "Lm' = ma*(m + ml)/m*(Sm + Em + Im) - m*Lm - ml*Lm; Sm' = -a*c*Sm*Ib/Nb + m*Lm - ma*Sm; "
            "Em' = a*c*Sm*Ib/Nb - k*Em - ma*Em; Im' = k*Em - ma*Im",
            "a=0.09, b=0.88, c=0.16, mv=0.143, g=0.01, m=0.07, ml=0.02, ma=0.029, k=0.106",
            f"Sb=1, Ib=0, Rb=0, Xb=0, Lm={30 * 0.029 / 0.07}, Sm=29.99, Em=0, Im=0.01",
            "Ib Em Im",
        ),
        "sqrt(a*b/ma*a*c*30*k/(k + ma)/(mv + g))",
    ),
    "Anderson et al. 1981, fox rabies": (
        typed(
            "N = X + I + Y; X' = r*X - r/K*X*N - beta*X*Y; I' = beta*X*Y - (s + b + r/K*N)*I; "
            "Y' = s*I - (al + b + r/K*N)*Y",
            "r=0.5, b=0.5, s=13, al=73, beta=80, K=3",
            "X=3, I=0, Y=0.001",
            "I Y",
        ),
        "s*beta*K/((s + b + r)*(al + b + r))",
    ),
    "Nowak and Bangham 1996, a virus and the immune response": (
        typed(
            "x' = la - d*x - beta*x*v; y' = beta*x*v - a*y - p*y*z; v' = k*y - u*v; z' = c*y*z - b*z",
            "la=10, d=0.1, beta=0.01, a=0.5, p=1, k=5, u=3, c=0.1, b=0.2",
            "x=100, y=0, v=1, z=0.1",
            "y v",
        ),
        "beta*la*k/(a*d*u)",
    ),
    "Feng et al. 2000, tuberculosis with reinfection": (
        typed(
            "N = S + E + I + T; S' = L - b*S*I/N - mu*S; E' = b*S*I/N - p*b*E*I/N - (mu + k)*E + s*b*T*I/N; "
            "I' = p*b*E*I/N + k*E - (mu + r + d)*I; T' = r*I - s*b*T*I/N - mu*T",
            "L=417, b=7.9, mu=0.016, p=0.4, k=0.005, s=0.9, r=2, d=0.1",
            "S=13250, E=10500, I=1000, T=250",
            "E I",
        ),
        "b/(mu + r + d)*k/(mu + k)",
    ),
    "Li et al. 1999, a population of varying size": (
        typed(
            "N = S + E + I + R; S' = b*N - d*S - la*I*S/N; E' = la*I*S/N - (ep + d)*E; "
            "I' = ep*E - (ga + al + d)*I; R' = ga*I - d*R",
            "b=0.05, d=0.02, la=2, ep=0.5, ga=0.4, al=0.1",
            "S=999, E=0, I=1, R=0",
            "E I",
        ),
        "la*ep/((ep + d)*(ga + al + d))",
    ),
    "Granich et al. 2009, HIV": (
        typed(
            "I = I1 + I2 + I3 + I4; N = S + I; la = la0*exp(-al*(I/N)^n); S' = be*N - la*S*I/N - mu*S; "
            "I1' = la*S*I/N - (rho + mu)*I1; I2' = rho*I1 - (rho + mu)*I2; I3' = rho*I2 - (rho + mu)*I3; "
            "I4' = rho*I3 - (rho + mu)*I4",
            "la0=0.7, al=30, n=1.5, be=0.029, mu=0.018, rho=0.36",
            "S=999, I1=1, I2=0, I3=0, I4=0",
            "I1 I2 I3 I4",
        ),
        "la0*(1 - (rho/(rho + mu))**4)/mu",
    ),
    "Lajmanovich and Yorke 1976, gonorrhoea": (
        typed(
            "f' = -af*f + bf*(cf - f)*m; m' = -am*m + bm*(cm - m)*f",
            "af=0.0125, am=0.05, bf=5e-5, bm=2e-5, cf=1000, cm=1200",
            "f=1, m=0",
            "f m",
        ),
        "sqrt(bf*cf*bm*cm/(af*am))",
    ),
    "Lekone and Finkenstädt 2006, Ebola with control": (
        typed(
            "rate = beta*exp(-q*max(t - control, 0)); S' = -rate*S*I/N; E' = rate*S*I/N - rho*E; "
            "I' = rho*E - ga*I; R' = ga*I",
            "beta=0.21, q=0.2, control=130, rho=0.1, ga=0.154, N=5364500",
            "S=5364499, E=1, I=0, R=0",
            "E I",
        ),
        "beta/ga",
    ),
    "Tang et al. 2020, COVID-19 with quarantine": (
        typed(
            "S' = -(be*c + c*q*(1 - be))*S*(I + th*A) + la*Sq; E' = be*c*(1 - q)*S*(I + th*A) - si*E; "
            "I' = si*ro*E - (di + al + gi)*I; A' = si*(1 - ro)*E - ga*A; "
            "Sq' = (1 - be)*c*q*S*(I + th*A) - la*Sq; "
            "Eq' = be*c*q*S*(I + th*A) - dq*Eq; H' = di*I + dq*Eq - (al + gh)*H; R' = gi*I + ga*A + gh*H",
            "c=14.781, be=2.1e-8, q=1.9e-7, si=0.143, la=0.0714, ro=0.868, di=0.133, dq=0.126, gi=0.33, "
            "ga=0.14, gh=0.116, al=1.8e-5, th=0.1",
            "S=11081000, E=105, I=28, A=54, Sq=739, Eq=1, H=1, R=2",
            "E I A Eq H",
        ),
        "be*c*(1 - q)*(ro/(di + al + gi) + th*(1 - ro)/ga)*11081928",
    ),
}


@pytest.mark.parametrize("paper", PUBLISHED)
def test_r0_and_its_formula(paper):
    model, formula = PUBLISHED[paper]
    values = {sp.Symbol(name): value for name, value in model.parameters.items()}
    expected = float(sp.sympify(formula, {s.name: s for s in values}).subs(values))
    assert es.simulate(model, None, ["R0"])["R0"] == pytest.approx(expected, rel=1e-9)
    if "West Nile" not in paper:  # The total that its mosquitoes conserve has weights that are formulas.
        assert float(model.r0().subs(values)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*a count has no steady value")
@pytest.mark.parametrize("paper", [paper for paper in PUBLISHED if "control" not in paper])
def test_the_long_run(paper):
    model, _ = PUBLISHED[paper]
    rates, start = scipy_rates(model), np.array(list(model.initial.values()))
    result = es.simulate(model, None, ["regime", *(f"{state}_endemic" for state in model.infected)])
    is_infected, is_varying = np.isin(model.states, model.infected), "Li et al" in paper or "HIV" in paper

    def at_its_size(x, parameters):
        return (change := np.array(rates(x, parameters))) - x * change.sum() / x.sum()

    end = settle(
        at_its_size if is_varying else rates,
        list(model.parameters.values()),
        start,
        1e4 if "West" in paper else 3e5,
    )
    assert result["status"] == 0
    assert (result["regime"] > 0) == (end[is_infected].sum() > 1e-9 * start.sum())
    found = es.equilibria(model).isel(equilibrium=-1) if is_varying else result
    levels = [float(found[state + "_endemic" * (not is_varying)]) for state in model.infected]
    np.testing.assert_allclose(levels, end[is_infected], rtol=1e-5, atol=1e-9 * start.sum())


@pytest.mark.parametrize("paper", PUBLISHED)
def test_show(paper, tmp_path, capsys):
    (tmp_path / "m.toml").write_text(PUBLISHED[paper][0].to_toml())
    assert main(["show", str(tmp_path / "m.toml")]) == 0
    shown = capsys.readouterr()
    assert "Elasticities" in shown.out
    assert "warning" not in shown.err
