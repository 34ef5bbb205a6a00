// Express with its usual parsers: qs, body-parser, multer and method-override.

import express from "express";
import methodOverride from "method-override";
import multer from "multer";

const app = express().set("query parser", "extended").set("env", "test");
app.use(express.urlencoded({ extended: true }), express.json(), multer().any());
app.use(methodOverride("X-HTTP-Method-Override"), methodOverride("_method"));
app.use(methodOverride((request) => request.body?._method));

const amounts = (value) =>
  value === undefined ? [] : [Number(value), parseFloat(value), parseInt(value), Number(`${value}`.replaceAll(",", ""))];
const reports = (look) => (request, response) => {
  const inputs = [request.query, request.body ?? {}, Object.assign({}, request.query, request.body)];
  response.set("X-Saw", inputs.flatMap(look).join(" ")).end();
};
const guardedIf = (isSo) => (isSo ? ["guarded"] : []);
const transfer = (input) => [
  ...amounts(input.amount),
  ...amounts(input.payment?.amount),
  ...guardedIf(input.to_account === "barred"),
];

app.get("/export{.:format}", reports(() => "guarded"));
app.delete("/account", reports(() => "guarded"));
app.post("/transfer{.:format}", reports(transfer));
app.post("/wiki", reports((input) => guardedIf([input.do].flat().includes("erase"))));

const server = app.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}`));
