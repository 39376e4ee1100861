"""Models of many kinds, typed as textbooks print them."""

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import episweep as es


def typed(equations, parameters, initial, infected, **more):
    def table(text):
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in text.split(","))}

    return es.Model(
        equations.replace("; ", "\n"), table(parameters), table(initial), infected.split(), **more
    )


TEXTBOOK = {
    "cholera": typed(
        "S' = n*(H - S) - a*S*B/(K + B); I' = a*S*B/(K + B) - r*I; B' = e*I - m*B",
        "n=1e-4, H=1e4, a=0.5, K=1e6, r=0.2, e=100, m=0.33",
        "S=9999, I=1, B=0",
        "I B",
    ),
    "reinfection": typed(
        "N = S + E + I + T; S' = L - b*S*I/N - mu*S; "
        "E' = b*S*I/N - p*b*E*I/N - (mu + k)*E + s*b*T*I/N; "
        "I' = p*b*E*I/N + k*E - (mu + r + d)*I; T' = r*I - s*b*T*I/N - mu*T",
        "L=400, b=30, mu=0.016, p=0.4, k=0.005, s=0.9, r=2, d=0.1",
        "S=2e4, E=4e3, I=100, T=100",
        "E I",
    ),
    "leaky_vaccine": typed(
        "N = S + I + V; S' = -b*S*I/N - f*S + g*I + w*V; I' = b*(S + s*V)*I/N - g*I; "
        "V' = f*S - s*b*V*I/N - w*V",
        "b=5, f=0.5, g=1, w=0.01, s=0.1",
        "S=900, I=100, V=0",
        "I",
    ),
    "media": typed(
        "new = b*exp(-a*M)*S*I; S' = L - new - mu*S; I' = new - (g + mu)*I; M' = k*I - w*M",
        "b=0.01, a=0.2, L=10, mu=0.05, g=0.3, k=0.1, w=0.2",
        "S=190, I=10, M=0",
        "I",
    ),
    "capped_treatment": typed(
        "S' = A - d*S - b*S*I; I' = b*S*I - (d + g)*I - k*min(I, cap); R' = g*I + k*min(I, cap) - d*R",
        "A=10, d=0.1, b=0.01, g=0.2, k=0.8, cap=2",
        "S=90, I=10, R=0",
        "I",
    ),
    "within_host": typed(
        "T' = s + r*T*(1 - T/Tmax) - d*T - k*V*T; J' = k*V*T - delta*J; V' = N*delta*J - c*V",
        "s=10, r=0.03, Tmax=1500, d=0.02, k=2.4e-5, delta=0.24, N=500, c=2.4",
        "T=1000, J=0, V=1e-3",
        "J V",
    ),
    "immune_response": typed(
        "x' = L - d*x - b*x*v; y' = b*x*v - a*y - p*y*z; v' = k*y - u*v; z' = c*y*z - h*z",
        "L=10, d=0.1, b=0.01, a=0.5, p=1, k=5, u=3, c=0.05, h=0.2",
        "x=100, y=0, v=1, z=1",
        "y v",
    ),
    "infected_prey": typed(
        "S' = r*S*(1 - (S + I)/K) - b*S*I; I' = b*S*I - c*I - m*I*P/(a + I); P' = e*m*I*P/(a + I) - d*P",
        "r=1, K=50, b=0.05, c=0.4, m=0.6, a=15, e=0.5, d=0.08",
        "S=30, I=5, P=2",
        "I",
    ),
    "superinfection": typed(
        "S' = L - (b1*I + b2*J)*S - mu*S; I' = b1*S*I + s*b1*I*J - (mu + a1)*I; "
        "J' = b2*S*J - s*b1*I*J - (mu + a2)*J",
        "L=1, b1=0.3, b2=0.25, mu=0.1, s=0.5, a1=1.5, a2=0.2",
        "S=10, I=0.1, J=0.1",
        "I J",
    ),
    "dengue": typed(
        "Nh = Sh + Ih + Rh; Sh' = mh*Nh - bh*Sh*Iv/Nh - mh*Sh; Ih' = bh*Sh*Iv/Nh - (g + mh)*Ih; "
        "Rh' = g*Ih - mh*Rh; Sv' = A - bv*Sv*Ih/Nh - mv*Sv; Ev' = bv*Sv*Ih/Nh - (k + mv)*Ev; "
        "Iv' = k*Ev - mv*Iv",
        "mh=4e-4, bh=0.375, g=0.14, A=5000, bv=0.5, mv=0.25, k=0.1",
        "Sh=9990, Ih=10, Rh=0, Sv=2e4, Ev=0, Iv=0",
        "Ih Ev Iv",
    ),
    "fatal_with_waning": typed(
        "N = S + I + R; S' = -b*S*I/N + w*R; I' = b*S*I/N - (g + m)*I; R' = g*I - w*R; D' = m*I",
        "b=0.5, w=0.01, g=0.1, m=0.01",
        "S=990, I=10, R=0, D=0",
        "I",
    ),
    "patches": typed(
        "S1' = L - b1*S1*I1 - mu*S1 + m*(S2 - S1); I1' = b1*S1*I1 - (g + mu)*I1 + m*(I2 - I1); "
        "S2' = L - b2*S2*I2 - mu*S2 + m*(S1 - S2); I2' = b2*S2*I2 - (g + mu)*I2 + m*(I1 - I2)",
        "L=5, b1=0.01, b2=0.003, mu=0.05, m=0.02, g=0.4",
        "S1=99, I1=1, S2=100, I2=0",
        "I1 I2",
    ),
    "spillover": typed(
        "S1' = L - b1*S1*I1 - mu*S1; I1' = b1*S1*I1 - (g + mu)*I1; "
        "S2' = L - (b2*I2 + c*I1)*S2 - mu*S2; I2' = (b2*I2 + c*I1)*S2 - (g + mu)*I2",
        "L=5, b1=0.006, b2=0.005, mu=0.05, c=0.001, g=0.4",
        "S1=99, I1=1, S2=100, I2=0",
        "I1 I2",
    ),
    "fox_rabies": typed(
        "N = S + E + I; S' = r*S - r*S*N/K - beta*S*I; E' = beta*S*I - (sigma + b + r*N/K)*E; "
        "I' = sigma*E - (alpha + b + r*N/K)*I",
        "r=0.5, K=4, beta=80, sigma=13, b=0.5, alpha=73",
        "S=2, E=0, I=0.01",
        "E I",
    ),
    "allee": typed(
        "S' = r*S*(S/A - 1)*(1 - S/K) - b*S*I; I' = b*S*I - m*I",
        "r=0.2, A=10, K=100, b=0.01, m=0.7",
        "S=95, I=1",
        "I",
    ),
    "vertical": typed(
        "S' = b*(S + R) + (1 - q)*b*I - beta*S*I - b*S; I' = q*b*I + beta*S*I - (g + b)*I; R' = g*I - b*R",
        "b=0.05, q=0.2, beta=0.5, g=0.15",
        "S=0.9, I=0.1, R=0",
        "I",
    ),
}

# Each has stable endemic states that the curve up from no infection does not reach.
MALARIA = typed(  # Chitnis, Cushing and Hyman (2006)
    "Nh = Sh + Eh + Ih + Rh; Nv = Sv + Ev + Iv; bites = sv*18/(sv*Nv + 18*Nh); "
    "lh = 0.02*bites*Iv; lv = bites*(0.8333*Ih + 0.08333*Rh); fh = 4.212e-5 + m2*Nh; "
    "fv = 0.1429 + 2.279e-4*Nv; "
    "Sh' = 0.03285 + 7.666e-5*Nh + 0.0146*Rh - (lh + fh)*Sh; Eh' = lh*Sh - (0.08333 + fh)*Eh; "
    "Ih' = 0.08333*Eh - (0.003704 + fh + dh)*Ih; Rh' = 0.003704*Ih - (0.0146 + fh)*Rh; "
    "Sv' = 0.4*Nv - (lv + fv)*Sv; Ev' = lv*Sv - (0.1 + fv)*Ev; Iv' = 0.1*Ev - fv*Iv",
    "sv=0.6, dh=3.454e-4, m2=1e-7",
    "Sh=400, Eh=10, Ih=30, Rh=0, Sv=1000, Ev=100, Iv=50",
    "Eh Ih Rh Ev Iv",
)
ALARM = typed(
    "new = beta*exp(-m*I)*S*I; S' = 0.05*S*(1 - S/5e6) - new; E' = new - (c + 0.001)*E; I' = c*E - gamma*I",
    "beta=1e-7, m=1e-6, c=0.1, gamma=0.05",
    "S=4e6, E=0, I=10",
    "E I",
)


def scipy_rates(model):
    """f(x, parameters), by way of SymPy's own printer."""
    system = model.system
    return sp.lambdify([system.states, system.parameters], list(system.rates), "math", dummify=True)


def settle(rates, parameters, start, duration):
    """Where a long integration ends."""
    size = np.abs(start).max()
    return solve_ivp(
        lambda t, x: rates(np.maximum(x, 0), parameters),
        (0, duration),
        start,
        "LSODA",
        t_eval=[duration],
        rtol=1e-9,
        atol=1e-14 * size,
    ).y[:, -1]


DECAY = es.Model(
    "X' = -k*X",
    {"k": "1/life", "life": {"value": 2, "min": 0, "max": 100, "unit": "days", "doc": "mean life"}, "N": 10},
    {"X": {"value": "N - 1", "unit": "person", "doc": "alive"}},
    time_unit="days",
)
