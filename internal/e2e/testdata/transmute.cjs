// Checks a COSE receipt with @transmute/cose, under a key from a COSE Key Set.
//   transmute.cjs KEYS RECEIPT ENTRY              inclusion of the entry's bytes
//   transmute.cjs KEYS RECEIPT OLD_ROOT NEW_ROOT  consistency
const { readFileSync } = require('node:fs')
const cose = require('@transmute/cose')

async function main() {
  const [keySet, receipt, first, second] = process.argv.slice(2).map((path) => new Uint8Array(readFileSync(path)))
  const kid = cose.cbor.decode(cose.cbor.decode(receipt).value[0]).get(4)
  const key = cose.cbor.decode(keySet).find((candidate) => Buffer.compare(candidate.get(2), kid) === 0)
  const verifier = cose.detached.verifier({ resolver: { resolve: () => cose.key.convertCoseKeyToJsonWebKey(key) } })
  if (!second) {
    const root = await cose.receipt.inclusion.verify({ entry: await cose.receipt.leaf(first), receipt, verifier })
    return `included under ${Buffer.from(root).toString('base64')}`
  }
  if (!(await cose.receipt.consistency.verify({ oldRoot: first, newRoot: second, receipt, verifier }))) {
    throw new Error('the trees are not consistent')
  }
  return 'consistent'
}

main().then(console.log, (error) => {
  console.error(`refused: ${error.message}`)
  process.exitCode = 1
})
