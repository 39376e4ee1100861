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
