from peersim.fitting.entry import advice_on as advice_on  # MOVED
