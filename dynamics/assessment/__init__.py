"""What a finished result shows about itself, and how far its method can be trusted.

Error control (`accuracy/`) tells how well the equations of a method were solved. This package asks
whether those equations were good enough, and whether the output shows what happened. It changes no
number: its findings are diagnostics, whose sentences are in `diagnostics.py`.

    laws.py         laws of physics that a result must obey, such as Landauer's limit
    evidence.py     other signs of a failure, and notes on the input and the numerics
    transients.py   motion that the output times of a run miss
    trust.py        the error that the method showed on similar devices
"""
