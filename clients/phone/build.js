// Bundles the page into the Python package, or with --tests, the tests into build/tests.
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { packBuiltin } from "./builtin.js";

const PAGE = "../../fedecg/deployment/phones/page";
const WASM = "node_modules/@tensorflow/tfjs-backend-wasm/dist";
const RELEASE = readFileSync("../../pyproject.toml", "utf8").match(/^version = "(\d+\.\d+)/m)[1];
const define = { RELEASE: JSON.stringify(RELEASE) };

async function buildTests() {
  const sources = readdirSync("tests").filter((file) => file.endsWith(".ts"));
  await build({
    entryPoints: sources.map((file) => join("tests", file)),
    outdir: "build/tests",
    bundle: true,
    define,
    packages: "external",
    platform: "node",
    format: "esm",
  });
}

async function buildPage(outdir) {
  const { packed, stamp: builtin } = packBuiltin();
  const common = {
    outdir,
    define: { ...define, BUILTIN_STAMP: JSON.stringify(builtin) },
    bundle: true,
    minify: true,
    target: "es2022",
    legalComments: "linked",
  };
  rmSync(outdir, { recursive: true, force: true });
  mkdirSync(outdir, { recursive: true });
  cpSync("static", outdir, { recursive: true });
  writeFileSync(join(outdir, "builtin.safetensors"), packed);
  for (const name of ["tfjs-backend-wasm.wasm", "tfjs-backend-wasm-simd.wasm"]) {
    cpSync(join(WASM, name), join(outdir, name));
  }
  await build({
    ...common,
    entryPoints: { page: "src/page/main.ts", style: "src/page/style.css", worker: "src/worker.ts" },
  });

  // The service worker names every file and their hash, so a changed page replaces the cached one.
  const files = readdirSync(outdir).sort();
  const hash = createHash("sha256");
  for (const name of files) hash.update(readFileSync(join(outdir, name)));
  const stamp = hash.digest("hex").slice(0, 16);
  await build({
    ...common,
    entryPoints: ["src/offline.ts"],
    define: {
      FILES: JSON.stringify(files.filter((f) => !f.endsWith(".txt"))),
      BUILD: `"${stamp}"`,
    },
  });
}

await (process.argv.includes("--tests") ? buildTests() : buildPage(PAGE));
