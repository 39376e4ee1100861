"""A model as a user types it, so that reading it can be timed."""

LEAKY_VACCINE = {
    "equations": """
        N = S + V + E + A + I + H + R
        force = beta*(I + eta*A)/N
        S' = Lambda - force*S - (nu + mu)*S + psi*R
        V' = nu*S - eps*force*V - mu*V
        E' = force*(S + eps*V) - (sigma + mu)*E
        A' = (1 - p)*sigma*E - (ga + mu)*A
        I' = p*sigma*E - (g + h + d + mu)*I
        H' = h*I - (gh + 2*d + mu)*H
        R' = ga*A + g*I + gh*H - (psi + mu)*R
    """,
    "parameters": {"beta": 0.6, "eta": 0.5, "Lambda": 40, "nu": 1e-4, "mu": 4e-5, "psi": 0.003, "eps": 0.3}
    | {"sigma": 0.2, "p": 0.6, "ga": 0.15, "g": 0.1, "h": 0.02, "d": 0.002, "gh": 0.08},
    "initial": {"S": 1e6, "V": 0, "E": 0, "A": 0, "I": 10, "H": 0, "R": 0},
    "infected": ["E", "A", "I", "H"],
}

COINFECTION = {
    "equations": """
        N = S + L + T + R + H + A + LH + TH
        tb = beta_t*(T + TH)/N
        hiv = beta_h*(H + LH + TH + eta*A)/N
        S' = Lambda - (tb + hiv + mu)*S
        L' = tb*(S + r*R) - (k + hiv + mu)*L
        T' = k*L - (tau + d_t + hiv + mu)*T
        R' = tau*T - (r*tb + hiv + mu)*R
        H' = hiv*(S + R) + tau*TH - (psi*tb + rho + mu)*H
        A' = rho*(H + LH + TH) - (d_a + mu)*A
        LH' = hiv*L + psi*tb*H - (f*k + rho + mu)*LH
        TH' = hiv*T + f*k*LH - (tau + d_t + rho + mu)*TH
    """,
    "parameters": {"beta_t": 6, "beta_h": 0.18, "eta": 0.4, "Lambda": 2000, "mu": 0.02, "r": 0.5, "k": 0.03}
    | {"tau": 1.5, "d_t": 0.15, "psi": 1.2, "rho": 0.1, "d_a": 0.3, "f": 4},
    "initial": {"S": 1e5, "L": 0, "T": 10, "R": 0, "H": 10, "A": 0, "LH": 0, "TH": 0},
    "infected": ["L", "T", "H", "A", "LH", "TH"],
}
