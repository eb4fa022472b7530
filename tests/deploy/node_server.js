// A node-opcua server on the loopback address, whose tags a test sets through standard input.
// Each line of JSON is answered by one that lists the writes since the last.
const { OPCUAServer, DataValue, DataType, StatusCodes, ServiceFault } = require("node-opcua");
const readline = require("readline");

let server, port = 0, tags = {}, writes = [], refusal = null;

async function start() {
  server = new OPCUAServer({ host: "127.0.0.1", hostname: "127.0.0.1", port });
  await server.initialize();
  const space = server.engine.addressSpace, plant = space.registerNamespace("urn:plant");
  for (const [name, { type }] of Object.entries(tags)) {
    plant.addVariable({
      organizedBy: space.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType: type,
      minimumSamplingInterval: 100,
      value: {
        timestamped_get: () => new DataValue({
          value: { dataType: DataType[type], value: tags[name].value },
          statusCode: StatusCodes[tags[name].status],
          sourceTimestamp: new Date(1000 * tags[name].stamp),
        }),
        timestamped_set: async (data) => {
          writes.push([name, data.value.value]);
          tags[name].value = data.value.value;
          return StatusCodes.Good;
        },
      },
    });
  }
  const write = server._on_WriteRequest.bind(server);
  server._on_WriteRequest = (message, channel) => {
    if (!refusal) return write(message, channel);
    const responseHeader = { serviceResult: StatusCodes[refusal] };
    channel.send_response("MSG", new ServiceFault({ responseHeader }), message);
  };
  await server.start();
  port = server.endpoints[0].port;
}

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    if (order.tags) ({ tags, refusal } = order);
    if (order.restart && server) await server.shutdown(0);
    if (order.restart) await start();
    console.log("ANSWER" + JSON.stringify({ port, writes: writes.splice(0) }));
  }
  process.exit(0);
})();
