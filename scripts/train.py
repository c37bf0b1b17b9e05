"""Fit an ODE from the command line; the same app as `fenrir-train`."""

from fenrir_torch.cli.app import command

if __name__ == "__main__":
    command()
