"""eALS (He, Zhang, Kan and Chua, 2016). Equation numbers are the paper's."""
