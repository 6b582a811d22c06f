"""Checks Django's cache back end. The arguments are URLs of one store, which it empties."""

import sys
import time
import unittest

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

# Django writes to the first location and reads from the others, so reads cross nodes.
BACK_END = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": sys.argv[1:]}
settings.configure(CACHES={"default": BACK_END}, SECRET_KEY="test")


class Cache(unittest.TestCase):
    def setUp(self):
        cache.clear()

    def test_objects_come_back(self):
        for value in ({"list": [1, 2.5, None]}, 42, "", "page" * 50_000):
            cache.set("key", value)
            self.assertEqual(cache.get("key"), value)
        self.assertTrue(cache.delete("key"))
        self.assertFalse(cache.delete("key"))
        self.assertEqual(cache.get("key", "default"), "default")

    def test_add_keeps_the_first_value(self):
        self.assertTrue(cache.add("key", "first"))
        self.assertFalse(cache.add("key", "second"))
        self.assertEqual(cache.get_or_set("key", "third"), "first")

    def test_many_keys_at_once(self):
        values = {f"key-{number}": [number] for number in range(30)}
        self.assertEqual(cache.set_many(values, timeout=1000), [])
        self.assertEqual(cache.get_many([*values, "nothing"]), values)
        cache.delete_many(list(values)[1:])
        self.assertEqual(cache.get_many(values), {"key-0": [0]})
        cache.clear()
        self.assertFalse(cache.has_key("key-0"))

    def test_counters_and_versions(self):
        self.assertRaises(ValueError, cache.incr, "count")
        cache.set("count", 1)
        self.assertEqual((cache.incr("count", 10), cache.decr("count")), (11, 10))
        self.assertEqual(cache.incr_version("count"), 2)
        self.assertEqual((cache.get("count"), cache.get("count", version=2)), (None, 10))

    def test_timeouts(self):
        cache.set("never", 1, timeout=0)
        cache.set("short", 1, timeout=1)
        cache.set("years", 1, timeout=5 * 365 * 86_400)
        cache.set_many({"shortened": 1, "kept": 1})
        self.assertTrue(cache.touch("shortened", 1))
        self.assertTrue(cache.touch("kept", None))
        self.assertFalse(cache.touch("never", 1))
        time.sleep(1.1)
        found = cache.get_many(["never", "short", "years", "shortened", "kept"])
        self.assertEqual(found, {"years": 1, "kept": 1})

    def test_a_session_lasts_until_it_is_flushed(self):
        session = SessionStore()
        session["user"] = "Ada"
        session.create()
        key = session.session_key
        self.assertEqual(SessionStore(key)["user"], "Ada")
        session.flush()
        self.assertNotIn("user", SessionStore(key))


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
