// Runs http-cache-tests: node run.mjs ORIGIN_PORT BASE_URL. It prints each test's kind and result.
// The suite's own server would listen on every address, so its handlers are served from here.

import http from "node:http";
import fetch from "node-fetch";
import { getResults, runTests } from "http-cache-tests/client/runner.mjs";
import config from "http-cache-tests/server/handle-config.mjs";
import state from "http-cache-tests/server/handle-state.mjs";
import test from "http-cache-tests/server/handle-test.mjs";
import suites from "http-cache-tests/tests/index.mjs";

const [port, base] = process.argv.slice(2);
const print = console.log;
console.log = console.error;

const server = http.createServer((request, response) => {
  const [, name, ...rest] = request.url.split("?")[0].split("/");
  const handle = { config, state, test }[name];
  if (handle) handle(rest, request, response);
  else response.writeHead(404).end();
});
await new Promise((ready) => server.listen(port, "127.0.0.1", ready));

function onlyLoopback(url) {
  if (url.hostname !== "127.0.0.1") throw new Error(`${url.hostname} is not this machine`);
  return http.globalAgent;
}

// Some tests have lifetimes of two seconds, which a hundred that start at once would use up.
let lastStart = Promise.resolve();
const nextStart = () => (lastStart = lastStart.then(() => new Promise((go) => setTimeout(go, 30))));

// The cluster takes no PUT, which is how the suite sets its server up.
async function throughTheCluster(url, options) {
  if (url.startsWith(`${base}/config/`)) await nextStart();
  const target = url.startsWith(`${base}/test/`) ? url : url.replace(base, `http://127.0.0.1:${port}`);
  return fetch(target, { ...options, agent: onlyLoopback, timeout: 20000 });
}

await runTests(suites, throughTheCluster, false, base);
const results = getResults();
const run = suites.flatMap((suite) => suite.tests).filter(({ id }) => id in results);
print(JSON.stringify(run.map(({ id, kind }) => ({ id, kind: kind ?? "required", result: results[id] }))));
server.closeAllConnections();
server.close();
