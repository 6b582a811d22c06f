// Checks node-redis in both protocols. The arguments are URLs of one store, which it empties.
const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

const range = (length) => Array.from({ length }, (_, index) => index);

async function check(RESP) {
  const connect = (url) =>
    createClient({ url, RESP, name: "test", socket: { reconnectStrategy: false } }).connect();
  const clients = await Promise.all(process.argv.slice(2).map(connect));
  const [one, other] = [clients[0], clients.at(-1)];
  assert.equal(await one.flushAll(), "OK");
  assert.equal(await one.clientGetName(), "test");

  const expiration = { type: "EX", value: 1000 };
  assert.equal(await one.set("greeting", "héllo", { expiration }), "OK");
  for (const client of clients) {
    assert.equal(await client.get("greeting"), "héllo");
  }
  assert.ok((await other.ttl("greeting")) > 900);
  assert.equal(await other.set("greeting", "again", { condition: "NX" }), null);
  assert.deepEqual(await other.mGet(["greeting", "nothing"]), ["héllo", null]);

  assert.equal(await one.hSet("user", { name: "Ada", visits: 1 }), 2);
  assert.equal(await other.hIncrBy("user", "visits", 2), 3);
  assert.deepEqual({ ...(await one.hGetAll("user")) }, { name: "Ada", visits: "3" });
  await assert.rejects(one.get("user"), /WRONGTYPE/);

  // Commands of one tick go out as a pipeline.
  const counts = await Promise.all(range(100).map(() => one.incr("count")));
  assert.deepEqual(counts, range(100).map((index) => index + 1));

  const replies = await one.multi().set("a", "1").incr("count").get("a").exec();
  assert.deepEqual(replies, ["OK", 101, "1"]);
  await one.watch("a");
  await other.set("a", "theirs");
  await assert.rejects(one.multi().set("a", "mine").exec(), WatchError);
  assert.equal(await one.get("a"), "theirs");

  const keys = range(60).map((index) => `scanned:${index}`);
  await one.mSet(keys.map((key) => [key, "1"]));
  const found = new Set();
  for await (const page of other.scanIterator({ MATCH: "scanned:*", COUNT: 7 })) {
    page.forEach((key) => found.add(key));
  }
  assert.deepEqual(found, new Set(keys));
  assert.equal(await other.unlink(keys), keys.length);

  await Promise.all(clients.map((client) => client.close()));
}

// A promise that never settles would otherwise end the process with 0.
process.exitCode = 1;
check(2)
  .then(() => check(3))
  .then(() => (process.exitCode = 0));
