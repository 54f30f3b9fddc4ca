"""The paper's figures and the comparison with peers, behind `ddn-apps bench`."""
