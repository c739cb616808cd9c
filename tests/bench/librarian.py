"""The soak's S3 user, who uploads, deletes, downloads and lists, and checks each answer against what it stored."""

import random
import re
import time
from collections import Counter
from http.client import HTTPException
from threading import Event

from s3 import Connection, StatusError

BUCKET, KEYS = "shelf", 64
# From 1 KiB to 8 MiB, which is two blocks.
SIZE_EXPONENTS = (10, 23)
PAUSE_SECONDS, RETRY_SECONDS, TIMEOUT_SECONDS = 0.2, 0.5, 60


class Librarian:
    def __init__(self, s3: Connection) -> None:
        self.s3, self.dice = s3, random.Random(0)
        self.noise = self.dice.randbytes(2 << SIZE_EXPONENTS[1])
        # Each object is a slice of the noise.
        self.objects: dict[str, slice] = {}
        self.counts = Counter[str]()

    def stock(self) -> None:
        """Uploads are four times as common as deletes, so this is the share of the keys that stays in use."""
        for n in range(KEYS * 4 // 5):
            self.upload(str(n))

    def work_until(self, done: Event) -> None:
        chores = {self.upload: 8, self.delete: 2, self.abandon: 1, self.download: 7, self.look_for: 2}
        while not done.wait(PAUSE_SECONDS):
            (chore,) = self.dice.choices([*chores], [*chores.values()])
            chore(str(self.dice.randrange(KEYS)))

    def check_everything(self) -> None:
        self.look_for("")
        for n in range(KEYS):
            self.download(str(n))

    def upload(self, key: str) -> None:
        first = self.dice.randrange(len(self.noise) // 2)
        content = slice(first, first + int(2 ** self.dice.uniform(*SIZE_EXPONENTS)))
        self.insist("PUT", f"/{key}", {}, self.noise[content])
        self.objects[key] = content
        self.counts["Uploads"] += 1

    def delete(self, key: str) -> None:
        self.insist("DELETE", f"/{key}", {})
        self.objects.pop(key, None)
        self.counts["Deletes"] += 1

    def abandon(self, key: str) -> None:
        """More than a block is sent, so that there is something on the disks to free."""
        try:
            self.s3.abandon_upload(f"/{BUCKET}/{key}", self.noise[: 5 << 20])
            self.counts["Abandoned uploads"] += 1
        except OSError:
            self.s3.close()

    def download(self, key: str) -> None:
        expected = self.noise[self.objects[key]] if key in self.objects else None
        try:
            found = self.insist("GET", f"/{key}", {})
        except StatusError as error:
            if error.status != 404:
                raise
            found = None
        if found != expected:
            raise RuntimeError(f"{BUCKET}/{key} is not as it was last stored or deleted")
        self.counts["Downloads"] += 1

    def look_for(self, prefix: str) -> None:
        page = self.insist("GET", "", {"list-type": "2", "prefix": prefix[:1]}).decode()
        listed, stored = re.findall("<Key>(.*?)</Key>", page), sorted(self.objects)
        if listed != [key for key in stored if key.startswith(prefix[:1])]:
            raise RuntimeError(f"{BUCKET}/{prefix[:1]} lists {listed}, but the bucket holds {stored}")
        self.counts["Listings"] += 1

    def insist(self, method: str, path: str, options: dict[str, str], body: bytes = b"") -> bytes:
        """Repeats a request that a fault cut off, so that its outcome is known."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            try:
                return self.s3.request(method, f"/{BUCKET}{path}", options, body)
            except (OSError, HTTPException, StatusError) as error:
                if isinstance(error, StatusError) and error.status < 500 or time.monotonic() > deadline:
                    raise
                print(f"  repeating {method} {path}: {error!r:.200}", flush=True)
            self.s3.close()
            self.counts["Repeated requests"] += 1
            time.sleep(RETRY_SECONDS)
