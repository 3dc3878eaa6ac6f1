#!/usr/bin/env node
// Gives forge the command line of a native solc, backed by the compiler that npm installs.
//
// Tests are compiled apart, by the legacy pipeline and without the optimiser, which is many times faster. They create
// the contracts from their artifacts, so what they run is what ships. forge's own profiles cannot do this: they would
// compile the contracts that a test imports in the same way, and those need the IR pipeline.
const fs = require("node:fs");
const solc = require("solc");

function compile(input, paths, settings) {
  const wanted = input.settings.outputSelection;
  // The other files stay selected, for no output, since the selection decides the order in which imports are resolved.
  const selectionOf = (path) => (paths.includes(path) && (wanted[path] ?? wanted["*"])) || { "*": [] };
  const outputSelection = Object.fromEntries(Object.keys(input.sources).map((path) => [path, selectionOf(path)]));
  const job = { ...input, settings: { ...input.settings, ...settings, outputSelection } };
  return JSON.parse(solc.compile(JSON.stringify(job)));
}

function compileTestsApart(input) {
  const paths = Object.keys(input.sources);
  const tests = paths.filter((path) => path.startsWith("test/"));
  const others = paths.filter((path) => !tests.includes(path));
  if (tests.length === 0) return compile(input, others, {});

  const ofTests = compile(input, tests, { viaIR: false, optimizer: { enabled: false } });
  if (ofTests.errors?.some((error) => error.severity === "error")) return ofTests;
  const output = compile(input, others, {});
  output.contracts = { ...output.contracts, ...ofTests.contracts };
  if (output.sources) for (const path of tests) output.sources[path] = ofTests.sources[path];
  return output;
}

if (process.argv.includes("--version")) {
  console.log(`solc, the solidity compiler commandline interface\nVersion: ${solc.version()}`);
} else {
  process.stdout.write(JSON.stringify(compileTestsApart(JSON.parse(fs.readFileSync(0, "utf8")))));
}
