// Runs statements through node-postgres, and prints what each gave as JSON.
// Standard input is a list of [text, values], or of [text, values, name] for a prepared statement.
// JSON has no dates or bytes, so they are {"date": ISO 8601} and {"hex": digits} both ways.
const { readFileSync } = require("node:fs");
const { Client } = require("pg");

function revive(_key, value) {
  if (value?.date) return new Date(value.date);
  return value?.hex === undefined ? value : Buffer.from(value.hex, "hex");
}

function replace(key, value) {
  const own = this[key];
  if (own instanceof Date) return { date: value };
  if (Buffer.isBuffer(own)) return { hex: own.toString("hex") };
  return typeof own === "number" && !Number.isFinite(own) ? String(own) : value;
}

async function main() {
  const client = new Client({ connectionString: process.argv[2] });
  await client.connect();
  const answers = [];
  for (const [text, values, name] of JSON.parse(readFileSync(0, "utf8"), revive)) {
    const asked = client.query({ text, values, name, rowMode: "array" });
    answers.push(await asked.then((result) => result.rows, (error) => error.code));
  }
  await client.end();
  console.log(JSON.stringify(answers, replace));
}

main();
