from ddn_apps.cli import run

if __name__ == "__main__":
    run()
