// Package api holds the types that logd and the monitor put on the wire.
// openapi.yaml, in this folder, describes the routes that carry them.
//
// Hashes and binary values are standard base64. Times are RFC 3339, in UTC.
// To check what a server sent, use package verify; to talk to one, package client.
package api

// Limits that every server enforces.
const (
	// MaxLeafBytes is the tile format's limit on one leaf.
	MaxLeafBytes = 65535
	// MaxRequestBytes bounds a request that carries one statement.
	MaxRequestBytes = 1 << 20
	// MaxBatchStatements bounds the number of statements in a batch.
	MaxBatchStatements = 1000
	// MaxBatchBytes bounds the size of a batch.
	MaxBatchBytes = 16 << 20
	// MaxNesting bounds the depth of JSON and CBOR.
	MaxNesting = 64
	// MaxEncodings bounds how many different leaves may hold one statement.
	MaxEncodings = 4
)
