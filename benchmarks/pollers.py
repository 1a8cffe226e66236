"""The requests of some live pages, without their drawing. That is all that browsers on another machine would cost."""

import json
import os
import sys
import time
from http.client import HTTPConnection
from itertools import cycle

POLL = 0.5  # seconds, as in the page's script


def fetched(connection, path):
    connection.request("GET", f"/api/{path}")
    response = connection.getresponse()
    assert response.status == 200
    return json.load(response)


def main():
    address, pages = sys.argv[1], int(sys.argv[2])
    os.nice(19)
    since = {HTTPConnection(address): 0 for _ in range(pages)}
    print("ready", flush=True)
    for page in cycle(since):
        fetched(page, "status")
        fetched(page, "devices")
        since[page] = max(fetched(page, f"series?since={since[page]}")["time"], default=since[page])
        time.sleep(POLL / pages)


if __name__ == "__main__":
    main()
