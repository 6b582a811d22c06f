"""Checks redis-py in both protocols. The arguments are URLs of one store, which it empties."""

import sys
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import redis

URLS = sys.argv[1:]


class Resp2(unittest.TestCase):
    protocol = 2

    def setUp(self):
        self.clients = [
            self.enterContext(redis.from_url(url, protocol=self.protocol, client_name="test"))
            for url in URLS
        ]
        self.one, self.other = self.clients[0], self.clients[-1]
        self.one.flushall()

    def test_the_connection_is_to_a_standalone_server(self):
        self.assertTrue(self.one.ping())
        self.assertIn(self.one.client_getname(), ("test", b"test"))
        self.assertEqual(self.one.client_info()["id"], self.one.client_id())
        self.assertEqual(self.one.info()["redis_mode"], "standalone")
        self.assertEqual(self.one.command()["get"]["arity"], 2)

    def test_every_node_reads_what_another_wrote(self):
        for value in (b"", bytes(range(256)), b"large" * 60_000):
            self.assertTrue(self.one.set("dir/key", value))
            for client in self.clients:
                self.assertEqual(client.get("dir/key"), value)
        self.assertIsNone(self.other.set("dir/key", "new", nx=True))
        self.assertTrue(self.one.mset({"a": 1, "": 2}))
        self.assertEqual(self.other.mget("a", "nothing", ""), [b"1", None, b"2"])
        self.assertEqual(self.other.delete("a", "nothing", ""), 2)

    def test_a_hash_is_a_dictionary(self):
        self.assertEqual(self.one.hset("user", mapping={"name": "Ada", "visits": 1}), 2)
        self.assertEqual(self.other.hincrbyfloat("user", "visits", 0.5), 1.5)
        expected = {b"name": b"Ada", b"visits": b"1.5"}
        self.assertEqual(self.one.hgetall("user"), expected)
        self.assertEqual(dict(self.other.hscan_iter("user")), expected)
        with self.assertRaisesRegex(redis.ResponseError, "WRONGTYPE"):
            self.one.get("user")

    def test_keys_expire(self):
        years = timedelta(days=5 * 365)
        self.one.set("long", 1, ex=years)
        self.one.set("short", 1, px=50)
        time.sleep(0.1)
        self.assertAlmostEqual(self.other.ttl("long"), years.total_seconds(), delta=60)
        self.assertIsNone(self.other.get("short"))

    def test_a_pipeline_keeps_its_order(self):
        pipeline = self.one.pipeline(transaction=False)
        for number in range(50):
            pipeline.incr("count").set(f"key:{number}", number).get(f"key:{number}")
        expected = [reply for n in range(50) for reply in (n + 1, True, b"%d" % n)]
        self.assertEqual(pipeline.execute(), expected)

    def test_an_error_leaves_the_rest_of_a_transaction(self):
        pipeline = self.one.pipeline().set("a", "text").incr("a").incr("b")
        first, error, last = pipeline.execute(raise_on_error=False)
        self.assertEqual((first, type(error), last), (True, redis.ResponseError, 1))

    def test_a_change_to_a_watched_key_aborts(self):
        with self.one.pipeline() as pipeline:
            pipeline.watch("a")
            self.other.set("a", "theirs")
            pipeline.multi()
            self.assertRaises(redis.WatchError, pipeline.set("b", "mine").execute)
        self.assertEqual(self.one.mget("a", "b"), [b"theirs", None])

    def test_concurrent_transactions_lose_nothing(self):
        def transfer(pipeline):
            left, right = map(int, pipeline.mget("left", "right"))
            pipeline.multi()
            pipeline.set("left", left - 1).set("right", right + 1)

        def work(client):
            for _ in range(5):
                client.transaction(transfer, "left", "right")
                client.incr("done")

        self.one.mset({"left": 0, "right": 0})
        with ThreadPoolExecutor() as pool:
            list(pool.map(work, self.clients))
        total = 5 * len(self.clients)
        found = [int(value) for value in self.one.mget("left", "right", "done")]
        self.assertEqual(found, [-total, total, total])

    def test_a_scan_finds_every_key(self):
        keys = {form % n for n in range(30) for form in (b"s:%d", b"s:dir/%d", b"s:{tag}%d")}
        self.one.mset(dict.fromkeys(keys, 1))
        self.one.hset("hash", "field", 1)
        self.assertEqual(set(self.other.scan_iter(match="s:*", count=7)), keys)
        self.assertEqual(set(self.other.scan_iter(_type="hash")), {b"hash"})
        self.assertEqual(self.other.dbsize(), len(keys) + 1)


class Resp3(Resp2):
    protocol = 3


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
