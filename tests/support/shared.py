from tests.support.servers import ROOT

DATA = ROOT.parent / "shared" / "data"
