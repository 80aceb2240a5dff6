// One end of a Hypercore replication over loopback.
//   serve FOLDER FILE      appends each line, and prints the port and the key
//   fetch FOLDER PORT KEY  downloads every block, and prints how many and the seconds it took
const fs = require('node:fs')
const net = require('node:net')
const Hypercore = require('hypercore')

const BATCH = 2000

function replicate(core, socket, isInitiator) {
  socket.setNoDelay(true)
  socket.on('error', () => {})
  const stream = core.replicate(isInitiator)
  stream.on('error', () => {})
  socket.pipe(stream).pipe(socket)
}

async function serve(folder, file) {
  const core = new Hypercore(folder)
  const blocks = fs.readFileSync(file, 'utf8').trimEnd().split('\n').map((line) => Buffer.from(line))
  for (let at = 0; at < blocks.length; at += BATCH) await core.append(blocks.slice(at, at + BATCH))
  const server = net.createServer((socket) => replicate(core, socket, false))
  server.listen(0, '127.0.0.1', () => console.log(server.address().port, core.key.toString('hex')))
}

async function fetch(folder, port, key) {
  const core = new Hypercore(folder, Buffer.from(key, 'hex'))
  await core.ready()
  const started = performance.now()
  replicate(core, net.connect(Number(port), '127.0.0.1'), true)
  await core.get(0)
  await core.download({ start: 0, end: core.length }).done()
  console.log(core.contiguousLength, (performance.now() - started) / 1000)
  process.exit(0)
}

const [role, ...rest] = process.argv.slice(2)
;({ serve, fetch })[role](...rest)
