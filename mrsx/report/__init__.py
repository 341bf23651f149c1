"""The HTML report (`scan_page`, `cohort_page`) and the plots (`plots`).

Nothing is imported here, so that a worker that writes a scan's page never loads matplotlib.
"""
