"""`peerwatt clear`."""

from argparse import Namespace
from decimal import Decimal
from pathlib import Path

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt clear` and its arguments."""
    usage = "peerwatt clear book.csv --mechanism d-cpa"
    parser = arguments.command(commands, "clear", "clear one order book, with no chain", usage, _run)
    parser.add_argument("book", type=Path, metavar="BOOK.csv", help="with the columns id, side, kwh and price")
    choices = "uniform", "vcg", "d-cpa", "s-cpa", "cpa"
    parser.add_argument("--mechanism", choices=choices, default="uniform", help="(default: uniform)")
    arguments.add_json(parser)


def _decimals(number: Decimal) -> int:
    return -int(number.normalize().as_tuple().exponent)


def _run(given: Namespace) -> None:
    from peerwatt_files.orders import read_orders
    from peerwatt_market import auction, book
    from peerwatt_market.terms import Mechanism

    rows = read_orders(given.book)
    # In the contracts' units, or in finer ones if the book has more decimals.
    per_kwh = 10 ** max([3, *(_decimals(row.kwh) for row in rows)])
    per_currency = 10 ** max([6, *(_decimals(row.price) for row in rows)])

    def kwh(energy: int) -> float:
        return float(energy / per_kwh)

    def currency(money: int) -> float:
        return float(money / (per_kwh * per_currency))

    # Seats follow the ids and not the rows, so that the order of the file cannot decide a tie.
    seats = {name: seat for seat, name in enumerate(sorted(row.id for row in rows))}
    orders = [
        book.Order(
            seats[row.id], int(row.kwh * per_kwh) * (1 if row.side == "buy" else -1), int(row.price * per_currency)
        )
        for row in rows
    ]
    fills = auction.fills_of_book(Mechanism(given.mechanism), orders)
    welfare, surplus = currency(book.welfare(orders, fills)), currency(sum(fill.payment for fill in fills.values()))
    traded = [(row.id, fills[seats[row.id]]) for row in rows if seats[row.id] in fills]
    if given.json:
        listed = [{"id": name, "kwh": kwh(fill.energy_wh), "payment": currency(fill.payment)} for name, fill in traded]
        output.print_json({"mechanism": given.mechanism, "welfare": welfare, "surplus": surplus, "fills": listed})
        return
    table = [(name, f"{kwh(fill.energy_wh):.3f}", f"{currency(fill.payment):.6f}") for name, fill in traded]
    if table:
        output.print_table([("Id", "kWh", "Payment"), *table], left=[0])
        print("\nBuyers are positive.", end=" ")
    print(f"{len(traded)} of {len(rows)} orders trade. Welfare {welfare:.6f}, surplus {surplus:.6f}.")
