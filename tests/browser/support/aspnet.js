// The ASP.NET Core app in `aspnet/`, built with no network in a folder of the test's own.

import { execFileSync } from "node:child_process";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

import { freePort, onPath, start, tempFolder } from "./processes.js";

const SOURCE = fileURLToPath(new URL("aspnet", import.meta.url));
const REPOSITORY = fileURLToPath(new URL("../../..", import.meta.url));
const INSTALLED = resolve(REPOSITORY, process.env.CARGO_TARGET_DIR ?? "target", "tools/dotnet/lib/dotnet/dotnet");
const QUIET = {
  DOTNET_CLI_TELEMETRY_OPTOUT: "1",
  DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE: "1",
  DOTNET_EnableDiagnostics: "0",
  DOTNET_GENERATE_ASPNET_CERTIFICATE: "0",
  DOTNET_NOLOGO: "1",
  DOTNET_SYSTEM_GLOBALIZATION_INVARIANT: "1",
};

/** Any name signs in with `secret`. One that starts with `split-` has too many claims for one cookie. */
export async function startAspNet() {
  const dotnet = existsSync(INSTALLED) ? INSTALLED : onPath("dotnet");
  const [folder, home] = [tempFolder(), tempFolder()];
  const env = { ...QUIET, HOME: home, TMPDIR: home };
  cpSync(SOURCE, folder, { recursive: true });
  const build = ["build", "--disable-build-servers", "--output", "out"];
  execFileSync(dotnet, build, { cwd: folder, env: { ...process.env, ...env }, encoding: "utf8" });

  const [records, port] = [join(folder, "records"), await freePort()];
  const url = `http://127.0.0.1:${port}`;
  writeFileSync(records, "");
  const args = [join(folder, "out/App.dll"), "--urls", url, "--contentRoot", folder];
  await start(dotnet, args, { ...env, RECORDS: records }).listening(port);
  const payments = () => readFileSync(records, "utf8").split("\n").map((line) => line.split(" "));
  return {
    url,
    /** Who made each payment of this amount. */
    payers: (amount) => payments().filter(([, paid]) => paid === `${amount}`).map(([user]) => user),
  };
}
