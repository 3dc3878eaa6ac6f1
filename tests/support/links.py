"""A link that keeps its messages in lists, for testing one side of a conversation."""

from peerwatt_market.protocol import messages


class ListLink:
    problem = None
    connecting = False

    def __init__(self):
        self.inbox, self.sent = [], []

    def listen_to(self, homes):
        self.homes = homes

    def send(self, home, message):
        if self.problem is None:
            self.sent.append((home, messages.decode(messages.encode(message))))

    def receive(self):
        arrived, self.inbox = self.inbox, []
        return iter(arrived)

    def take(self, kind):
        """Removes and returns the sent messages of one kind."""
        taken = [message for _, message in self.sent if isinstance(message, kind)]
        self.sent = [entry for entry in self.sent if not isinstance(entry[1], kind)]
        return taken
