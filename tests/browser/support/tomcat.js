// Debian's Tomcat as installed, serving the JSPs in `tomcat/` from a CATALINA_BASE of the test's own.

import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { freePort, start, tempFolder } from "./processes.js";

const HOME = "/usr/share/tomcat10";
const APP = fileURLToPath(new URL("tomcat", import.meta.url));

const serverXml = (port) => `<Server port="-1">
  <Service name="Catalina">
    <Connector address="127.0.0.1" port="${port}" bindOnInit="false"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Realm className="org.apache.catalina.realm.MemoryRealm"/>
      <Host name="localhost" autoDeploy="false"><Context path="" docBase="${APP}"/></Host>
    </Engine>
  </Service>
</Server>`;

/** Every user's password is `secret`. */
export async function startTomcat(users) {
  if (!existsSync(join(HOME, "bin/catalina.sh"))) throw new Error("Tomcat is not installed; tests/run installs it");
  const [base, port] = [tempFolder(), await freePort()];
  ["conf", "temp", "webapps"].forEach((name) => mkdirSync(join(base, name)));
  ["catalina.properties", "web.xml"].forEach((name) => copyFileSync(join(HOME, "etc", name), join(base, "conf", name)));
  const accounts = users.map((user) => `<user username="${user}" password="secret" roles="customer"/>`);
  const files = {
    "conf/server.xml": serverXml(port),
    "conf/tomcat-users.xml": `<tomcat-users>${accounts.join("")}</tomcat-users>`,
    records: "",
  };
  Object.entries(files).forEach(([name, text]) => writeFileSync(join(base, name), text));

  const options = `-Drecords=${base}/records -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData`;
  const env = { CATALINA_HOME: HOME, CATALINA_BASE: base, CATALINA_OPTS: options };
  await start(join(HOME, "bin/catalina.sh"), ["run"], env).listening(port);
  const records = (kind) => {
    const rows = readFileSync(join(base, "records"), "utf8").split("\n").map((line) => line.split(" "));
    return rows.filter(([first]) => first === kind).map((row) => row.slice(1));
  };
  return {
    url: `http://127.0.0.1:${port}`,
    /** The session that the servlet last gave the user. */
    sessionOf: (user) => records("sign-in").findLast(([name]) => name === user)?.[1],
    /** Who made each payment of this amount. */
    payers: (amount) => records("payment").filter(([, paid]) => paid === `${amount}`).map(([user]) => user),
  };
}
