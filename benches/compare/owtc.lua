-- For nginx: the gateway's OWTC check under the signature `none`, with the keys in a table.

local headers = ngx.req.get_headers()
---@type string?, string?, string?
local kind, app, pass = headers["x-tcx-type"], headers["x-tcx-app-id"], headers["x-tcx-app-pass"]
---@type string?
local key = kind and app and kind:lower() == "owtc" and KEYS[app:lower()]
---@type string?, string?
local digest, nonce = (key and pass and ngx.decode_base64(pass) or ""):match("^(%x+):([^:]*)$")
if not digest or digest:lower() ~= string.format(("%02x"):rep(20), ngx.sha1_bin(key .. nonce):byte(1, 20)) then
  return ngx.exit(401)
end
ngx.var.app_id = app
