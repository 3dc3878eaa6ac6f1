"""What version 1 of the contracts leaves open, in words for the operator of a community that still runs on it."""

from peerwatt_chain.deployment import Deployment
from peerwatt_market.terms import Rule

HEADLINE = "This community runs on version 1 of the contracts, which leaves these open:"
REMEDY = "`peerwatt operator move community.toml` leads through the move to version 2."


def open_risks(deployment: Deployment) -> list[str]:
    """Lists, as sentences, what one party can do to the others under these terms. Later versions have none of them."""
    if deployment.contracts != 1:
        return []
    terms = deployment.terms
    risks = [
        "The operator's key alone can empty any balance, by an amendment or by replacing a gateway.",
        "A stolen gateway key can spend its home's whole balance, and a lost member key cannot be replaced.",
    ]
    if terms.mechanism.takes_orders:
        gain = "take its neighbours' saving" if terms.adjustment is Rule.POOLED else "move the price"
        risks.append(f"A home can {gain} with false orders, also at prices beyond the tariff.")
    if terms.mechanism.is_call_auction:
        risks.append("A slot that nobody can clear stops its zone, and keeps its escrow.")
    if terms.adjustment is not Rule.RETAILER:
        risks.append("A late or amended reading is billed at the retailer's prices, and not shared with the zone.")
    if terms.carbon:
        risks.append("An export that is reported late can earn the carbon incentive, and the pot can never leave.")
    if deployment.staking:
        risks.append("Stakers are rewarded for orders, whether or not the energy is delivered.")
    return risks


def notice(deployment: Deployment) -> str | None:
    """Returns the risks and the way out as one text of several lines; None if there is nothing to say."""
    risks = open_risks(deployment)
    return "\n".join([HEADLINE, *(f"- {risk}" for risk in risks), REMEDY]) if risks else None
