"""Notes by their codes, so that tests need not pin their wording."""

from fem_reserves.runtime.feedback import collected_notes


def with_codes(work):
    """What the work returns, and the text of its notes under each code."""
    with collected_notes() as notes:
        value = work()
    codes = {one.code for one in notes}
    return value, {code: "\n".join(x.text for x in notes if x.code == code) for code in codes}
